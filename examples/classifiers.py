"""Chooses among scikit-learn's classifiers, each with parameters of its own, in 60 trials.

An observation is the accuracy on one random split of the bundled handwritten digits, so the
interval is for the mean accuracy over such splits. It needs the `examples` extra.
"""

from sklearn.datasets import load_digits
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import spsainfer as si

PIXELS, DIGITS = load_digits(return_X_y=True)
SPACE = {
    "model": si.Categorical(["tree", "ridge", "neighbours", "svm"]),
    "depth": si.Integer(1, 20, when={"model": "tree"}),
    "penalty": si.Real(1e-3, 1e3, log=True, when={"model": ["ridge", "svm"]}),
    "neighbours": si.Ordinal([1, 3, 5, 9, 15, 25, 45], when={"model": "neighbours"}),
    "kernel": si.Categorical(["linear", "rbf"], when={"model": "svm"}),
    "gamma": si.Real(1e-4, 10, log=True, when={"kernel": "rbf"}),
}


def accuracy(model, depth, penalty, neighbours, kernel, gamma, seed):
    """Train on 300 images, and score on 300 others. An inactive parameter is None."""
    if model == "tree":
        classifier = DecisionTreeClassifier(max_depth=depth, random_state=seed)
    elif model == "ridge":
        classifier = RidgeClassifier(alpha=penalty)
    elif model == "neighbours":
        classifier = KNeighborsClassifier(neighbours)
    else:
        classifier = SVC(C=1 / penalty, kernel=kernel, gamma=gamma or "scale")
    train, test, train_digits, test_digits = train_test_split(
        PIXELS / 16, DIGITS, train_size=300, test_size=300, random_state=seed
    )
    return classifier.fit(train, train_digits).score(test, test_digits)


def tune(seed=0):
    return si.maximize(accuracy, SPACE, budget=60, output_range=(0, 1), rng=seed)


if __name__ == "__main__":
    print(tune())
