"""Time to read the large MPS files, beside HiGHS. The target is a million nonzeros in 5 s."""

import functools
import warnings

import highspy

from benchmarks import common
from nonsmooth_jax.io import FileFormatWarning, read_mps


def read_with_highs(path):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    return highs.getNumNz()


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--only", default="*", help="a pattern for the models' names")
    options = common.configure(parser, needs_data=True)
    warnings.simplefilter("ignore", FileFormatWarning)
    paths = sorted((options.data / "lp-large").glob(f"{options.only}.mps.gz"))
    read_mps(options.data / "netlib" / "afiro.mps.gz")  # Starts the backend and imports SciPy.
    common.print_header("file", "nonzeros", "read_mps (s)", "per million (s)", "HiGHS (s)")
    for path in paths:
        ours, lp = common.timed(functools.partial(read_mps, path))
        theirs, nonzeros = common.timed(functools.partial(read_with_highs, path))
        if lp.A.to_scipy().nnz != nonzeros:
            raise SystemExit(f"{path.name}: the readers disagree on the number of nonzeros")
        name = path.name.removesuffix(".mps.gz")
        common.print_row(name, f"{nonzeros:,}", ours, ours / nonzeros * 1e6, theirs)
    print(f"\nPeak memory of the process: {common.peak_memory() / 2**20:,.0f} MiB")


if __name__ == "__main__":
    main()
