"""The words of the report follow the verdicts, and never claim more than was tested."""

import pytest

from cmbmerge.report import findings, wording
from summaries import pair, summary

THREE = dict.fromkeys("abc", "V")


def text(finding):
    return " ".join([finding.headline, *finding.details])


def sky(*members, pixels=100):
    return {"members": list(members), "pixels": pixels, "median_sigma": 4.0, "details": {}}


@pytest.mark.parametrize(
    ("bands", "pairs", "tone", "words"),
    [
        ({"a": "V"}, [], "caution", "Not known"),
        (THREE, [pair("a", "b", None)], "caution", "which is not agreement"),
        (THREE, [pair("a", "b", 0.3)], "caution", "Tested against no other channel: c."),
        (THREE, [pair("a", "b", 0.3), pair("a", "c", 1.0)], "good", "all 2 pairs are consistent"),
        (THREE, [pair("a", "b", 7.0), pair("a", "c", 1.0)], "bad", "1 of 2 pairs disagrees"),
        ({"a": "V", "b": "W"}, [pair("a", "b", 7.0)], "caution", "only across bands"),
        (THREE, [pair("a", "b", 0.3, noise="too_high")], "caution", "stated noise too high"),
    ],
)
def test_agreement(bands, pairs, tone, words):
    finding = findings.agreement(summary(bands, pairs))
    assert finding.tone == tone and words in text(finding)


@pytest.mark.parametrize("faulty", [("a", "b", 0.8), ("b", "a", 1.25)])
def test_the_culprits_gain_is_its_own_whichever_way_the_pair_runs(faulty):
    first, second, gain = faulty
    run = summary(THREE, [pair(first, second, 9.0, gain), pair("b", "c", 6.0), pair("a", "c", 0.0)])
    (case,) = findings.faults(run, {"cmb": sky("a", "c")})
    assert findings.blame(run).headline == "Most likely b (a gain error)."
    assert "b reads 1.250 ±" in text(case) and "`gain: 1.25` on b" in text(case)
    assert "none of the maps" in text(case)
    assert "all the same, into cmb" in text(findings.faults(run, {"cmb": sky("a", "b")})[0])


def test_two_channels_alone_accuse_neither():
    run = summary({"a": "V", "b": "V"}, [pair("a", "b", 9.0, 1000, notes=("A unit mistake.",))])
    (case,) = findings.faults(run, {})
    assert "cannot tell" in findings.blame(run).headline
    assert case.headline == "a or b" and "A unit mistake." in text(case)
    assert "`gain" not in text(case)


def test_the_outcome_tells_a_failed_test_from_an_error_and_warns_of_a_forced_map():
    run = summary({"a": "V", "b": "V"}, [pair("a", "b", 9.0)])
    stop = run["bands"]["V"]["message"]
    assert "band V failed its test" in findings.outcome(run, {}, None, [stop]).headline
    assert "on an error" in findings.outcome(run, {}, None, ["Out of memory."]).headline
    forced = findings.outcome(run, {"cmb": sky("a", "b")}, {"warnings": ["Bad fit."]}, [])
    assert forced.tone == "caution" and "although it failed" in text(forced)
    assert "Bad fit." in forced.details
    assert findings.outcome(run, {"cmb": sky("a", pixels=0)}, None, []).tone == "bad"


@pytest.mark.parametrize(
    ("log10_p", "written"),
    [
        (-0.30103, "0.50"),
        (-7.9666, "1.1 \u00d7 10⁻⁸"),
        (-5.0001, "1.0 \u00d7 10⁻⁵"),
        (-1234.5, "10⁻¹²³⁵"),
    ],
)
def test_probabilities(log10_p, written):
    assert wording.probability(log10_p) == written
