"""The `bgrasp check` command: what the data settings give, without a fit."""

import sys
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from hydra.utils import instantiate

from bgrasp_pyg._internal.processes import quick_imports
from bgrasp_pyg.cli.exits import check_complete, plain_exits
from bgrasp_pyg.cli.main import CONFIG_FOLDER, explain
from bgrasp_pyg.cli.shorthand import expanded
from bgrasp_pyg.errors import SettingError

_USAGE = """bgrasp check prints what bgrasp would understand of your data, and anything that would
stop the fit.
It takes the same arguments:

  bgrasp check edges.csv series.csv
  bgrasp check series.csv data.dayfirst=true
  bgrasp check experiment=covid"""


def main() -> None:
    with plain_exits("Run the same command again."):
        if sys.argv[1:] in ([], ["--help"], ["-h"]):
            print(_USAGE)
            return
        try:
            with initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
                config: Any = compose("config", ["name=check", *expanded(sys.argv[1:])])
        except HydraException as error:
            raise SettingError(explain(error)) from error
        check_complete({"data": config.data})
        with quick_imports():
            from bgrasp_pyg.reporting.overview import check_model, describe_data
        data = instantiate(config.data, _convert_="all")
        model = instantiate(config.model, _convert_="all")
        print(describe_data(data, model.directed, model.readings, bool(model.edge_model)))
        check_model(data, model, config.holdout, config.likelihood, config.solver, config.probes)


if __name__ == "__main__":
    main()
