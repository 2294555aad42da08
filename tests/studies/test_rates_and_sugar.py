import numpy as np
import pandas as pd
import pytest

from problems import rates, sugar


def test_errors_fall_at_the_rate_and_level_of_the_asymptotic_theory(tmp_path, monkeypatch):
    monkeypatch.setattr(rates, "POINTS", (16, 32))
    monkeypatch.setattr(rates, "SIZES", (500, 4000))
    rates.main(["--repetitions=3", "--jobs=1", f"--output={tmp_path}"])
    table = pd.read_csv(tmp_path / "rates.csv")
    for error in rates.ERRORS:
        assert rates.fitted_slope(table, error)[0] == pytest.approx(1, abs=0.2)
        # An unpenalized median has risk pi/2 a coefficient; the penalty gains a little on that.
        assert (table[error] / (np.pi / 2 * 3 * table["N/n"])).between(0.5, 1.2).all()
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")


def test_sugar_script_finds_a_planted_excitation(tmp_path, capsys):
    rng = np.random.default_rng(0)
    spectra = rng.normal(size=(60, 3, 21))
    ash = 20 * spectra[:, 1].mean(axis=1) + 0.1 * rng.normal(size=60)
    np.savez(
        tmp_path / "s.npz", X=spectra, ash=ash, excitation_nm=[230, 240, 255], emission_nm=np.arange(300, 321)
    )
    sugar.main([str(tmp_path / "s.npz"), "--bootstrap=3", "--method=qL", "--jobs=1", f"--output={tmp_path}"])
    table = pd.read_csv(tmp_path / "excitations.csv", index_col="curve")
    assert table.loc["240 nm", "median_norm"] > 10 * table["median_norm"].drop("240 nm").max()
    assert "| 240 nm     | 1.00" in capsys.readouterr().out


def test_sugar_script_names_a_missing_array(tmp_path):
    np.savez(tmp_path / "s.npz", X=np.ones(3))
    with pytest.raises(SystemExit, match="excitation_nm is not a file in the archive"):
        sugar.main([str(tmp_path / "s.npz")])


def test_real_spectra_are_read_on_their_own_grid(data_dir):
    data, ash = sugar.read_sugar(data_dir / "sugar" / "sugar.npz")
    assert (len(data.curves), data.curves["230 nm"].shape, ash.shape) == (7, (268, 571), (268,))
    assert data.grids["340 nm"][[0, -1]].tolist() == [275, 560]
