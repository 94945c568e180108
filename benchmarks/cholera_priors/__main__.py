"""Write the cholera preset with its priors learnt afresh, from all countries or from all but one.

    python -m benchmarks.cholera_priors --out epifit/diseases/builtin/cholera.toml
    python -m benchmarks.cholera_priors --without Zimbabwe --out without_zimbabwe.toml

The outbreaks are read from data/cholera_outbreaks.csv in the folder that EPIFIT_SHARED names.
docs/methods/cholera-priors.md describes the method.
"""

import argparse
import os
import sys
from pathlib import Path

import tomli_w

from benchmarks.cholera_priors.preset import learnt_preset
from benchmarks.cholera_priors.series import bundled_countries, outbreak_places, without
from epifit.errors import InputError
from epifit.files import save


def main() -> None:
    """Learn the priors, and write the preset."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--without", metavar="COUNTRY", help="a bundled country's name, or an ISO code")
    parser.add_argument("--out", metavar="FILE", type=Path, required=True)
    arguments = parser.parse_args()
    outbreaks = Path(os.environ.get("EPIFIT_SHARED", ""), "data", "cholera_outbreaks.csv")
    if not outbreaks.is_file():
        raise InputError(f"There is no {outbreaks}. Set EPIFIT_SHARED to the folder that holds it.")
    places = bundled_countries()
    places += outbreak_places(outbreaks, places)
    if arguments.without:
        places = without(places, arguments.without)
    preset = learnt_preset(places, arguments.without)
    print(f"Wrote {save(arguments.out, tomli_w.dumps(preset).encode())}")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"Error: {error}")
