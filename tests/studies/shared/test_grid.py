import numpy as np
import pytest

from mcengine.errors import InputError
from mcengine.models.registry import model_class
from mcengine.studies.shared.grid import build_grid, read_models

GBM = {"drift": 0.1, "volatility": 0.3}


def grid_of(models, **firm):
    return build_grid(read_models(models), {"firm": {"asset": 100.0, "debt": 70.0} | firm})


def test_a_model_without_the_swept_parameter_is_computed_once_and_repeated():
    grid = grid_of({"gbm": GBM, "skewed": {"kind": "cev", **GBM, "elasticity": [0.25, 0.5, 2]}}, debt=[50.0, 70.0])
    assert grid.dims == {"model": ["gbm", "skewed"], "debt": [50, 70], "elasticity": [0.25, 0.5, 2]}
    assert len(grid.cells) == 2 + 6
    debts = grid.spread(np.array([cell.values["debt"] for cell in grid.cells]))
    elasticities = grid.spread(np.array([getattr(cell.model, "elasticity", 1) for cell in grid.cells]))
    assert (debts == np.array([50, 70])[:, None]).all()
    assert (elasticities[0] == 1).all()
    assert (elasticities[1] == [0.25, 0.5, 2]).all()
    assert str(grid.cells[-1]) == "model skewed, debt 70, elasticity 2"


def test_one_number_is_repeated_along_another_models_list():
    grid = grid_of({"gbm": GBM, "wide": {"kind": "gbm", "drift": 0.1, "volatility": [0.1, 0.5]}})
    assert grid.spread([cell.model.volatility for cell in grid.cells]).tolist() == [[0.3, 0.3], [0.1, 0.5]]


def test_cev_volatility_refers_to_each_cells_initial_assets():
    grid = grid_of({"cev": {**GBM, "elasticity": 0.5}}, asset=[100.0, 200.0])
    assert [cell.model.reference_asset for cell in grid.cells] == [100, 200]


def test_a_model_object_reads_as_its_table():
    from_object = read_models({"mine": model_class("gbm")(**GBM)})["mine"]
    assert from_object.resolved() == read_models({"gbm": GBM})["gbm"].resolved()
    assert from_object.resolved()["kind"] == "gbm"


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({}, "one table or more"),
        ({"gbm": 3}, "models.gbm = 3"),
        ({"gmb": GBM}, "Did you mean 'gbm'"),
        ({"a": {"kind": "kuo", **GBM}}, "models.a.kind = 'kuo'.*Did you mean 'kou'"),
        ({"a": {"kind": ["gbm"], **GBM}}, "models.a.kind"),
        ({"gbm": {"drift": 0.1, "volatilty": 0.3}}, "models.gbm.volatilty. Did you mean 'volatility'"),
        ({"gbm": {"volatility": 0.1}}, "models.gbm.drift is missing"),
        ({"gbm": {"drift": 0.1}}, "models.gbm.volatility is missing"),
        ({"gbm": {"drift": 0.1, "volatility": [0.3, -0.3]}}, r"models.gbm.volatility = -0.3"),
        ({"gbm": {"drift": float("nan"), "volatility": 0.3}}, "models.gbm.drift = nan"),
        ({"gbm": {"drift": "0.1", "volatility": 0.3}}, "models.gbm.drift = '0.1'"),
        ({"gbm": {"drift": [], "volatility": 0.3}}, "cannot be empty"),
        ({"gbm": GBM | {"drift": [0, 1]}, "b": GBM | {"kind": "gbm", "drift": [1, 0]}}, "must be equal"),
    ],
)
def test_bad_models_are_refused_by_their_dotted_key(models, message):
    with pytest.raises(InputError, match=message):
        grid_of(models)


def test_too_many_cells_are_refused_before_any_is_built():
    many = np.linspace(1, 2, 1000).tolist()
    with pytest.raises(InputError, match="1,000,000,000,000 cells"):
        grid_of({"gbm": {"drift": many, "volatility": many}}, asset=many, debt=many)
