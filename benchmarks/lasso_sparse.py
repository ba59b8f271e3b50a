"""The lasso on sparse text data against scikit-learn, celer and skglm."""

from benchmarks import common, lasso_race
from benchmarks.lasso_data import text_problem
from benchmarks.lasso_dense import race_lassos

if __name__ == "__main__":
    made = lasso_race.parser(__doc__, ("reuters", "imdb5k", "news20"))
    race_lassos(common.configure(made, needs_data=True), text_problem)
