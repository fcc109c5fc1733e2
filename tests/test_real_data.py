import pytest

from experiments import real_data


def test_emps_gives_the_published_friction(data_folder):
    _, rows = real_data.emps(data_folder)
    assert list(rows.values()) == pytest.approx([203.5, 20.39], rel=0.05)


@pytest.mark.long
def test_pendulum_from_the_angle_alone(data_folder):
    *errors, rung = real_data.pendulum(data_folder)[1].values()
    assert [error < 0.01 for error in errors] == [True, True]
    assert rung <= 3


def test_silverbox_beats_the_published_errors(data_folder):
    twin, rows = real_data.silverbox(data_folder)
    assert rows["multisine (mV)"] < 0.289
    assert rows["arrow (mV)"] < 0.334
    assert (twin.input_shape, twin.sensor_offsets) == ("smooth", {})
