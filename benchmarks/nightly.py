"""A night after one new quarter, against the first night, for a study whose experts take minutes to fit."""

import tempfile
from pathlib import Path

from benchmarks.commands import measure

SERIES = Path(__file__).parents[1] / "data" / "demo" / "macro.csv"
STUDY = """
[outcomes]
path = "macro.csv"
targets = ["gdp", "cpi", "tbill"]
transform = { gdp = "log_diff", cpi = "log_diff" }
scale = { gdp = 400, cpi = 400 }
first_origin = "1974Q4"
[experts.bvar]
model = "bvar"
[experts.sv]
model = "sv_var"
draws = 10000
[experts.tvp]
model = "tvp_var"
draws = 10000
[spaces.macro]
variables = ["gdp", "cpi", "tbill"]
"""


def main() -> None:
    lines = SERIES.read_text().splitlines(keepends=True)
    with tempfile.TemporaryDirectory() as scratch:
        folder, seconds = Path(scratch), []
        (folder / "study.toml").write_text(STUDY)
        for label, rows in (("first night", lines[:-1]), ("one new quarter", lines), ("no change", lines)):
            (folder / "macro.csv").write_text("".join(rows))
            night = measure("nightly", folder / "study.toml", "--dir", folder / "nights")
            fits = next(line for line in night.said.splitlines() if line.startswith("Fits:")).partition(".")[0]
            print(f"{label}: {night.seconds:.1f} s. {fits}.", flush=True)
            seconds.append(night.seconds)
    print(f"After one new quarter, a night takes {seconds[1] / seconds[0]:.1%} of a full run.")


if __name__ == "__main__":
    main()
