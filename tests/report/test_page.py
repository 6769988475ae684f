from html.parser import HTMLParser

from dgtp_launch.report.folder import RunFolder
from dgtp_launch.report.metrics import append_metric
from dgtp_launch.report.page import write_report
from dgtp_launch.report.summary import Advice, Summary
from dgtp_launch.report.trace import read_trace, write_trace
from dgtp_launch.spec.files.stored import save
from dgtp_launch.spec.leg import Span

HOST = "<script>alert($x^$)</script>"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [
            value for key, value in attributes if key.endswith(("src", "href")) and value[0] != "#"
        ]

    def handle_data(self, data):
        self.texts.append(data)


def test_a_long_runs_page_is_small_and_self_contained_and_shows_markup_as_text(tmp_path):
    folder = RunFolder(tmp_path)
    speed = {
        "seconds_per_iteration": 1,
        "predicted_seconds_per_iteration": 1,
        "bound_seconds_per_iteration": 1,
    }
    advice = [Advice(change=HOST, seconds_per_iteration=0.5)]
    summary = Summary(dataset=HOST, placement={"ps-0": HOST}, shaping={HOST: "tc"}, advice=advice, **speed)
    save(summary, folder.summary)
    for second in range(30_000):
        append_metric(folder.metrics, "iteration", loss=second % 7, seconds=second)
        rates = {"sent_bytes_per_second": second % 5, "received_bytes_per_second": 1}
        append_metric(folder.metrics, "usage", host=HOST, seconds=second, cpus=second % 3, **rates)
    spans = [Span("ps-0", "update", second, second, second + 0.5) for second in range(30_000)]
    write_trace(folder.trace, spans, {"ps-0": 0}, [HOST], origin=0)

    write_report(folder)

    page = Page(folder.report.read_text())
    assert "script" not in page.tags
    assert page.texts.count(HOST) == 4  # the placement, the legend, the advice and the timeline
    assert (page.tags.count("svg"), page.links) == (3, [])
    assert folder.report.stat().st_size < 400_000
    assert len(read_trace(folder.trace)) == 20_000
