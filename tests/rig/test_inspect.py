import json

import pytest

RAW1 = [
    "First  Channel",
    "Second Chan",
    "Third Chan",
    "Fourth Chan",
    "Fifth Chan",
    "Sixth Chan",
    "Seventh Cha",
]
PUBLIC = {
    "raw1.tdms": (
        50e3,
        2000,
        RAW1,
        [-0.18402661, 1.03030488, 1.73528245, 2.49824519, 3.22733238, 4.3366802, 5.04318369],
    ),
    "Digital_Input.tdms": (2000, 20000, ["Dev1_port3_line7 - line 0"] * 3, [0, 0, 0]),
    "short.lvm": (25.6e3, 10, ["Excitation (Trigger)", "Response (Trigger)"], [0.914018, 1.204792]),
    "multi_time_column.lvm": (51.2e3, 3, ["Voltage", "Acceleration"], [-0.035229, 0.532608]),
    "rigol_DS1054Z-A.csv": (2e9, 1200, ["CH1", "CH2", "CH3", "CH4"], [3.28, 0.96, -0.16, 0]),
    "rigol_DS1052E.csv": (500e6, 8192, ["CH 1", "CH 2"], [1.72, 9.92]),
    "keysight_scope_0.csv": (1e9, 2000, ["1", "2"], [-402.01005e-6, -201.00502e-6]),
    "tek_test.csv": (2.604e6, 5208, ["Glitch Capture CH1", "Sample CH1"], [-0.03400000185, -0.03200000152]),
    "sounddevices_A101_3.WAV": (48e3, 48044, ["MKH516 A", "Boom"], [-738834 / 2**23] * 2),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_recordings_read_with_their_true_values(looprig, shared, name):
    rate_hz, samples, names, firsts = PUBLIC[name]
    status, out, _ = looprig("inspect", shared / "recordings" / name, "--json")
    found = json.loads(out)
    assert (status, found["rate_hz"], found["samples"]) == (0, pytest.approx(rate_hz, rel=1e-6), samples)
    assert [channel["name"] for channel in found["channels"]] == names
    assert [channel["first"] for channel in found["channels"]] == pytest.approx(firsts, rel=1e-7)
    assert bool(found["warnings"]) == (name == "multi_time_column.lvm")


def test_each_group_keeps_its_own_rate(looprig, shared):
    found = json.loads(looprig("inspect", shared / "recordings" / "Digital_Input.tdms", "--json")[1])
    assert [(each["rate_hz"], each["samples"]) for each in found["channels"]] == [
        (2000, 20000),
        (40, 400),
        (0.8, 8),
    ]


def test_a_missing_rate_is_asked_for_and_then_shown(looprig, tmp_path):
    path = tmp_path / "bare.csv"
    path.write_text("Coil\n0.5\n-0.25\n", encoding="utf-8")
    status, out, err = looprig("inspect", path)
    assert (status, out, "--rate" in err) == (2, "", True)
    assert looprig("inspect", path, "--rate", "250k")[1].split()[-6:] == [
        "0",
        "Coil",
        "250000",
        "2",
        "8e-06",
        "0.5",
    ]


@pytest.mark.parametrize("name", ["absent.wav", "."])
def test_what_is_no_file_is_bad_input(looprig, tmp_path, name):
    status, _, err = looprig("inspect", tmp_path / name)
    assert (status, str(tmp_path) in err) == (2, True)
