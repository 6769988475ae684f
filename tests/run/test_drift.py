"""When a run looks at its links again, with made-up times."""

import random
from types import SimpleNamespace

import pytest

from dgtp_launch.run import site
from dgtp_launch.run.legs import drift
from dgtp_launch.run.legs.recording import Recording
from dgtp_launch.spec.control.events import Updated
from dgtp_launch.spec.shape import JobShape


@pytest.fixture
def looks(monkeypatch):
    """Plays a run whose iteration at time t takes `pace(t)`, and returns the times of its looks."""

    def play(pace, predicted, seconds, found_change=False, degraded=False, iterations=10**9):
        now, times = 0.0, []
        monkeypatch.setattr(drift, "time", SimpleNamespace(monotonic=lambda: now))
        leg = SimpleNamespace(shape=JobShape(2, 2, 2, 1), start=0, stop=iterations)
        judge, recording = drift.Drift(), Recording(leg, [], None, None)
        while now < seconds and recording.iterations_left:
            now += pace(now)
            recording.hear(Updated.model_construct(time=now))
            if judge.is_off(recording, predicted, degraded):
                times.append(now)
                judge.looked(found_change)
                recording = Recording(leg, [], None, None)
        return times

    return play


@pytest.mark.parametrize(("before", "after"), [(0.2, 0.4), (0.2, 5), (1, 25), (3, 6)])
def test_a_lasting_slowdown_is_noticed_once_within_a_minute(looks, before, after):
    (look,) = looks(lambda now: before if now < 100 else after, before, 600)
    assert 100 < look < 160


def test_noise_and_single_stalls_cause_no_look(looks):
    chance = random.Random(0)
    assert not looks(lambda now: 30 if now % 100 > 99 else chance.uniform(0.3, 0.8), 0.5, 1200)


def test_a_wrong_prediction_is_accepted_and_hides_no_later_drop(looks):
    first, second = looks(lambda now: 1 if now < 200 else 10, 0.2, 600)
    assert first < 30 and 200 < second < 245


def test_looks_grow_rare_even_if_each_finds_a_change(looks):
    assert len(looks(lambda _: 0.5, 0.25, 600, found_change=True)) <= 5


def test_a_job_that_is_nearly_done_is_left_alone(looks):
    assert not looks(lambda _: 1, 0.1, 600, iterations=70)


def test_a_slowed_link_is_tried_again_ever_more_rarely(looks):
    assert looks(lambda _: 1, 1, 2400, degraded=True) == pytest.approx([300, 900, 2100], abs=5)


@pytest.mark.parametrize(("measured", "kept"), [(80, 100), (125, 100), (4, 4), (200, 200)])
def test_only_a_large_change_of_a_link_is_believed(monkeypatch, measured, kept):
    def link(rate):
        return SimpleNamespace(name="a", in_bytes_per_second=rate, out_bytes_per_second=100)

    monkeypatch.setattr(
        site, "measure_links", lambda hosts, _: setattr(hosts[0], "in_bytes_per_second", measured)
    )
    monkeypatch.setattr(site, "resources_of", lambda hosts: hosts)
    monkeypatch.setattr(site, "open_shaping", lambda hosts, _: [hosts[0].in_bytes_per_second])
    place = site.Site.__new__(site.Site)
    place.hosts, place.shaping = [link(100)], [100]
    place.setup = site.Setup(SimpleNamespace(shaping="auto"), None, None, None, hosts=[link(100)])
    assert bool(place.measure_again()) == (kept != 100)
    assert place.shaping == [kept] == [place.setup.hosts[0].in_bytes_per_second]
