"""Stan, through CmdStan's own executable. Each chain is a process."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

from speed.peer import Setting, adaptive, compete, fixed_steps
from speed.task import Task

SOLVERS = "rk45", "ckrk", "rk4"
# The options that CmdStan's guide recommends for speed.
MAKE = "STAN_NO_RANGE_CHECKS=true", "STAN_CPP_OPTIMS=true"


def build(cmdstan: Path, name: str, folder: Path) -> Path:
    """Return the program's executable, which is kept in `folder` until a source changes."""
    shutil.copytree(Path(__file__).with_name("stan"), folder, dirs_exist_ok=True)
    # conda-forge's CmdStan brings its own compiler, which is named only in an activated environment.
    tools = cmdstan.parent
    compiler = [f"CXX={path}" for path in tools.glob("*-conda-*-g++")]
    environment = os.environ | {"PATH": os.pathsep.join([str(tools), *os.get_exec_path()])}
    flags = f"STANCFLAGS=--O1 --include-paths={folder}"
    subprocess.run(
        ["make", "-j2", *compiler, *MAKE, flags, folder / name], cwd=cmdstan, env=environment, check=True
    )
    return folder / name


def read_csv(path: Path) -> dict[str, np.ndarray]:
    header, *rows = (line for line in path.read_text().splitlines() if line and not line.startswith("#"))
    return dict(zip(header.split(","), np.loadtxt(rows, delimiter=",", ndmin=2).T, strict=True))


class Stan:
    """The `Peer`. Its own solvers would need the sensitivities of a filter's whole state, so that has rk4."""

    def __init__(self, task: Task) -> None:
        name = task.problem + "_latent" * task.latent
        self.task, self.folder = task, Path(task.folder)
        self.program = build(Path(task.cmdstan), name, Path(task.brief_file).parent / "stan")
        own = [adaptive(solver, atol) for solver in SOLVERS[:2] for atol in (1e-3, 1.0)]
        self.families = [fixed_steps(), *([] if "log_likelihood" in task.brief else own)]

    def _file(self, name: str, content: object) -> Path:
        (path := self.folder / f"{name}.json").write_text(json.dumps(content))
        return path

    def _data(self, setting: Setting) -> list[str]:
        given = setting._asdict() | {"solver": SOLVERS.index(setting.solver) + 1}
        return ["data", f"file={self._file('data', self.task.brief['data'] | given)}"]

    def _log_prob(self, setting: Setting, points: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the log densities, and the seconds that the process took for them and their gradients."""
        file, output = self._file("points", {"params_r": points.tolist()}), self.folder / "log_prob.csv"
        command = [self.program, "log_prob", f"unconstrained_params={file}", *self._data(setting)]
        began = time.perf_counter()
        failed = subprocess.run([*command, "output", f"file={output}", "sig_figs=12"]).returncode
        seconds = time.perf_counter() - began
        return np.full(len(points), np.nan) if failed else read_csv(output)["lp__"], seconds

    def densities(self, setting: Setting, points: np.ndarray) -> np.ndarray:
        return self._log_prob(setting, points)[0]

    def gradient_seconds(self, setting: Setting, points: np.ndarray) -> float:
        once = self._log_prob(setting, points)[1]
        repeats = int(np.clip(0.5 / once, 2, 200))
        more = self._log_prob(setting, np.tile(points, (repeats, 1)))[1] - once
        return more / (len(points) * (repeats - 1))

    def prepare(self, setting: Setting) -> None:
        """One executable has every setting."""

    def sample(
        self, setting: Setting, seed: int, starts: np.ndarray, covariance: np.ndarray, tune: int, draws: int
    ) -> tuple[np.ndarray, int]:
        metric = self._file("metric", {"inv_metric": covariance.tolist()})
        # With no window, the warm-up keeps the metric that it is given.
        common = f"""sample num_warmup={tune} num_samples={draws}
            adapt delta={self.task.target_accept} init_buffer=0 window=0 term_buffer={tune}
            algorithm=hmc engine=nuts max_depth={self.task.max_tree_depth} stepsize=0.3 metric=dense_e"""
        command = [self.program, *common.split(), f"metric_file={metric}", *self._data(setting)]
        outputs, processes = [self.folder / f"chain-{chain}.csv" for chain in range(len(starts))], []
        for chain, (start, output) in enumerate(zip(starts, outputs, strict=True)):
            own = f"id={chain + 1}", f"init={self._file(f'start-{chain}', {'u': start.tolist()})}"
            processes.append(
                subprocess.Popen([*command, *own, "random", f"seed={seed}", "output", f"file={output}"])
            )
        if sum(abs(process.wait()) for process in processes):
            raise SystemExit("A chain of Stan failed.")
        chains = list(map(read_csv, outputs))
        found = [[column for name, column in chain.items() if name.startswith("u.")] for chain in chains]
        return np.swapaxes(found, 1, 2), int(sum(chain["divergent__"].sum() for chain in chains))


if __name__ == "__main__":
    given = Task.given()
    compete(given, Stan(given))
