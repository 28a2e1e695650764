import numpy as np
import pytest

import pyhetint as phi

SPILLOVERS = {"none": 0.0, "homogeneous": 0.5, "heterogeneous": (0.1, 0.8)}


@pytest.mark.parametrize("direction", ["prune", "grow"])
@pytest.mark.parametrize("structure", SPILLOVERS)
def test_finds_the_structure_and_its_formula_runs(direction, structure):
    design = phi.simulate.households(2000, spillover=SPILLOVERS[structure], seed=0)
    with pytest.warns(phi.PyhetintWarning, match="optimistic"):
        choice = phi.select_structure(design.formula, design.data, direction)
    assert choice.structure == structure
    assert (choice.path.threshold == 0.025).all()
    first = {"none": "ADE", "homogeneous": "ADE(0)", "heterogeneous": "ADE_child(0,0)"}[structure]
    assert phi.aipw(choice.formula, design.data).fit().params.index[0] == first


@pytest.mark.parametrize("direction", ["prune", "grow"])
def test_merges_only_the_subsets_that_are_alike(direction):
    design = phi.simulate.households(3000, parents=1, spillover=(0.2, 1.0), seed=1)
    data = design.data
    data = data.assign(
        role=np.where(data.role == "parent", "parent", np.where(data.sex, "son", "daughter"))
    )
    choice = phi.select_structure("y ~ z | exposure(cluster, subsets=role) + x", data, direction)
    assert choice.partition == (("daughter", "son"), ("parent",))
    assert "ASE0_daughter_son(1,0)" in phi.aipw(choice.formula, data).fit().params


def test_an_untestable_merger_keeps_the_finer_structure(equal):
    formula = equal.formula.replace("subsets=role", "subsets=role, bins=[0, 1]")
    with pytest.warns(phi.PyhetintWarning, match="could not be tested"):
        choice = phi.select_structure(formula, equal.data)
    assert (choice.formula, list(choice.path.decision)) == (formula, ["untestable"])
