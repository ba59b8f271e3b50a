"""Tell paragraphs on statistics from paragraphs on signal processing, and see which words do it."""

import inspect

import numpy as np
import scipy.signal
import scipy.stats
from sklearn.feature_extraction.text import CountVectorizer

import nonsmooth_jax as nsj


def paragraphs():
    """The prose in SciPy's docstrings, with the class and the function that each piece is from."""
    functions = [
        (label, function)
        for label, module in enumerate([scipy.signal, scipy.stats])
        for _, function in inspect.getmembers(module, inspect.isfunction)
    ]
    found = {}  # By text, so that a repeated paragraph cannot be on both sides of the split.
    for source, (label, function) in enumerate(functions):
        for text in (inspect.getdoc(function) or "").split("\n\n"):
            if len(text.split()) >= 20 and ">>>" not in text:
                found[text] = label, source
    return list(found), *np.array(list(found.values())).T


def main(small=False):
    texts, labels, sources = paragraphs()
    words = CountVectorizer(token_pattern="[a-z]{3,}", min_df=3, stop_words="english")
    X = words.fit_transform(texts)  # Raw counts, in a SciPy sparse matrix.
    train = sources % 4 != 0

    model = nsj.lasso_cv(
        X[train],
        labels[train],
        loss="logistic",
        fit_intercept=True,
        folds=sources[train] % (2 if small else 5),
        num_lams=2 if small else 30,
        min_ratio=0.03 if small else 0.01,
    )
    accuracy = float(np.mean((model.predict(X[~train]) > 0) == labels[~train]))

    ranked = words.get_feature_names_out()[np.argsort(model.x)]
    chosen = np.count_nonzero(model.x)
    print(model)
    print(f"lam = {model.lam:.3g} keeps {chosen} of {X.shape[1]} words")
    print(f"accuracy on {np.sum(~train)} held-out paragraphs: {accuracy:.1%}")
    print("signal processing:", *ranked[:10])
    print("statistics:", *ranked[:-11:-1])
    return {"model": model, "accuracy": accuracy, "ranked": list(ranked)}


if __name__ == "__main__":
    main()
