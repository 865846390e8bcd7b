"""Installs a wheel, and the committed tree from its git URL, and runs every command of each outside the checkout.

With --reuse, the dependencies come from this environment instead of being downloaded again.
"""

import math
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
METHODS = ("pid", "pi-nu", "tv-impc", "drc-ed", "stepper")
LAG = """method = "pid"
sample_time = 1
parameters = { K = { range = [0.1, 10] }, T = { range = [1, 100] } }
plant = { tf = "K/(T*s + 1)" }
"""


def check(folder: Path, source: str) -> None:
    def run(*words: str | Path) -> str:
        return subprocess.check_output(words, cwd=folder, encoding="utf-8")

    venv.create(folder / "env", with_pip=True)
    programs = folder / "env" / ("Scripts" if sys.platform == "win32" else "bin")
    python, reuse = shutil.which("python", path=programs), "--reuse" in sys.argv
    run(python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", *["--no-deps"] * reuse, source)
    if reuse:
        site = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
        (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"), "utf-8")
    run(python, "-c", "import sys, robustctl; assert robustctl.__file__.startswith(sys.prefix)")
    robustctl = shutil.which("robustctl", path=programs)
    for method in METHODS:
        problem, gains = f"{method}.toml", f"{method}.json"
        run(robustctl, "schema", method)
        run(robustctl, "init", method, "-o", problem)
        run(robustctl, "design", problem, "-qo", gains)
        run(robustctl, "verify", gains)
        run(robustctl, "simulate", gains, "-q")
        run(robustctl, "report", gains, "-qo", f"{method}.html")
        for to in ("c", "python", "fmu", "mat", "npz"):
            run(robustctl, "export", gains, "--to", to, "-qo", f"{method}-{to}")
        # A gain file's problem and gains are a problem for `analyze`.
        rewrite = "f = json.load(open(sys.argv[1], 'rb')); text = tomlkit.dumps(f['problem'] | {'gains': f['gains']})"
        run(
            python,
            "-c",
            f"import json, sys, tomlkit; {rewrite}; open(sys.argv[2], 'wb').write(text.encode())",
            gains,
            problem,
        )
        run(robustctl, "analyze", problem, "-q")
        run(robustctl, "sweep", problem, "--analyze", "--vary", "design.seed=0", "-qo", f"{method}-sweep")
        assert ",ok," in (folder / f"{method}-sweep" / "results.csv").read_text("utf-8")
    (folder / "lag.toml").write_text(LAG, "utf-8")
    rows = (f"{t},{int(t >= 9)},{2 - 2 * math.exp(-max(t - 9, 0) / 20):.3f}\n" for t in range(99))
    (folder / "step.csv").write_text("t,u,y\n" + "".join(rows), "utf-8")
    run(robustctl, "fit", "lag.toml", "step.csv", "-qo", "fitted.toml", "--plot", "fit.png")
    run(robustctl, "fit", "fitted.toml", "step.csv", "-q", "--check")
    print(f"{folder.name}: every command runs, for all {len(METHODS)} methods")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor() as pool:
        subprocess.run(
            [sys.executable, "-m", "build", "--wheel", "--outdir", work, ROOT], check=True, capture_output=True
        )
        sources = {"wheel": str(next(Path(work).glob("*.whl"))), "git": f"git+{ROOT.as_uri()}"}
        list(pool.map(check, (Path(work, name) for name in sources), sources.values()))
