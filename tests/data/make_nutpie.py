"""Writes nutpie.nc, a real PyMC run for the tests. It needs PyMC and nutpie, and not cvjax."""

from pathlib import Path

import nutpie
import pymc as pm

with pm.Model(coords={"colour": ["red", "green", "blue"]}) as model:
    rate = pm.Gamma("rate", 3.0, 2.0)
    pm.Dirichlet("share", [2.0, 3.0, 5.0], dims="colour")
    pm.Deterministic("twice", 2 * rate)

compiled = nutpie.compile_pymc_model(model)
options = {"draws": 200, "chains": 2, "seed": 0, "save_warmup": False, "progress_bar": False}
trace = nutpie.sample(compiled, store_gradient=True, store_unconstrained=True, **options)
trace.to_netcdf(Path(__file__).with_name("nutpie.nc"))
