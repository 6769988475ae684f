import pytest

from dgtp_launch.spec.errors import InputError
from dgtp_launch.spec.hosts import read_hosts

CLEAN = "gpu1\nana@gpu2 port=2222 bw=10gbit mem=48GB\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "hosts.txt").write_bytes(text.encode(encoding))
        return read_hosts(tmp_path / "hosts.txt")

    return read


def test_values(read):
    first, second = read(CLEAN)
    assert (first.name, first.user, first.stated_in_bytes_per_second) == ("gpu1", None, None)
    assert (second.user, second.host, second.port, second.mem) == ("ana", "gpu2", 2222, 48 * 2**30)
    assert second.stated_out_bytes_per_second == 1.25e9


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(read, encoding):
    assert read(CLEAN.replace("\n", "\r\n"), encoding) == read(CLEAN)


@pytest.mark.parametrize(
    "text",
    [
        "# lab\n\n  gpu1  # the old one's gone\nana@gpu2\tPORT=2222\tBW=10Gbps  Mem=48GiB",
        "gpu1\rana@gpu2 port = 2222 bw=10 Gbit/s mem=48 g\r",
        "gpu1\xa0\nana@gpu2 port=2222 bw='10gbit' mem=\"48GB\"\n\n\n",
    ],
)
def test_spellings(read, text):
    assert read(text) == read(CLEAN)


@pytest.mark.parametrize("ids", ["2,0", "2, 0", "'2, 0'"])
def test_cards_and_a_data_folder(read, ids):
    (host,) = read(f"a gpu_ids={ids} data-dir='/big disk/ana'")
    assert (host.gpu_ids, host.data_dir) == ((2, 0), "/big disk/ana")


def test_other_launchers_files(read):
    assert [(host.host, host.port) for host in read("10.0.0.1 30050\nfd00::2")] == [
        ("10.0.0.1", None),
        ("fd00::2", None),
    ]
    assert [host.slots for host in read("a slots=4\nb slots=2 max_slots=8\nc slots=1 max-slots=2")] == [
        4,
        2,
        1,
    ]


def test_one_machine_under_two_ports_gets_two_names(read):
    assert [host.name for host in read("a port=1\na port=2\nb port=3")] == ["a:1", "a:2", "b"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a\n\nb bw=10", "line 3: bw=10 has no unit. Write 10gbit or 10mbit."),
        ("a bw=10MB/s", "unclear unit"),
        ("a cpu=8", "line 1 has the unknown key cpu. Did you mean cpus?"),
        ("a:4", "`a port=4` for an SSH port, or `a slots=4`"),
        ("a cpus=many", "line 1: cpus=many is not valid"),
        ("a cpus=nan", "cpus=nan is not valid"),
        ("a port=1 port=2", "port is given twice"),
        ("a gpu_ids=0-3", "gpu_ids=0-3 is not a list of GPU numbers"),
        ("a gpu_ids=1,1", "names a GPU twice"),
        ("a gpu_ids=1 gpus=2", "more than gpu_ids= names"),
        ("a data_dir=/scratch/$USER", "is not expanded by a shell"),
        ("a data_dir=~ana/x", "is not expanded by a shell"),
        ("a data_dir=x\x1by", "control character"),
        ("a b", "'b' is not key=value"),
        ("a\nA", "line 2: A is on line 1 too"),
        ("a python='/x", "a quote is not closed"),
        ("a addr=gpu1", "is not an IP address"),
        ("-oProxyCommand=x", "is not a host name"),
        ("a$(id)", "is not a host name"),
        ("'a b'", "is not a host name"),
        ("-l@a", "is not a user name"),
        ("# nothing\n", "lists no host"),
        pytest.param("\n".join(f"h{i}" for i in range(1025)), "more than 1024 hosts", id="many"),
        pytest.param("a" * (2**20 + 1), "the limit for a hosts file", id="large"),
    ],
)
def test_refusals(read, text, words):
    with pytest.raises(InputError) as refusal:
        read(text)
    assert words in str(refusal.value)
