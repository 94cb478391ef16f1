"""Mass that gathers at a point, or within a tiny distance of one."""

import numpy as np
import pytest
from scipy import stats

import hybridnb as hb


@pytest.mark.parametrize("variance", [1e-10, 1e-14])
def test_a_very_narrow_peak_on_an_edge_is_shared_evenly(variance):
    model = hb.HybridSystem({"x": "-x"}, diffusion={"x": variance})
    masses = hb.stationary_density(model, {"x": (-1, 1, 100)}).marginal() / 50
    np.testing.assert_allclose(masses[49:51], 0.5, atol=1e-3)


@pytest.mark.parametrize("drift", ["-sign(x)", "-1 if x > 0 else 0"])
def test_dry_friction_brings_the_mass_to_rest(drift):
    start = stats.norm(0.5, 0.1)
    density = hb.solve_density(hb.HybridSystem({"x": drift}), start.pdf, [0.5], {"x": (-1, 1, 41)})
    assert density.marginal()[0, 20] * density.cell_volume == pytest.approx(start.cdf(0.5 + 1 / 41), abs=3e-3)


@pytest.mark.parametrize("diffusion", [1e-5, 1e-8, 1e-16])
@pytest.mark.parametrize("past_an_edge", [0, 0.7])
def test_a_narrow_peak_is_shared_between_the_cells_at_whose_edge_it_ends(diffusion, past_an_edge):
    sd = np.sqrt(diffusion)
    start = 0.1 + past_an_edge * sd
    density = hb.solve_density(
        hb.HybridSystem({"x": 1}, diffusion={"x": diffusion}), start, 0.5, {"x": (0, 1, 100)}
    )
    exact = np.diff(stats.norm(start + 0.5, sd).cdf(np.linspace(0, 1, 101)))
    assert abs(density.p.ravel() * density.cell_volume - exact).sum() < 0.005


def test_an_atom_that_leaves_a_wall_stays_an_atom():
    model = hb.HybridSystem({"x": "-1 if t < 1 else 1"}, bounds={"x": (0, 1)})
    density = hb.solve_density(model, 0.3, 1.555, {"x": (0, 1, 100)})
    assert density.p[0, 0, 55] * density.cell_volume == pytest.approx(1)
