"""Tune a scikit-learn pipeline: `python examples/pipeline.py`.

The scaler and the kernel are choices, the number of components is an integer, and C and gamma lie
on log scales. Each evaluation splits the data anew, so the error rate is noisy.
"""

import jax
from sklearn import datasets, decomposition, model_selection, preprocessing, svm
from sklearn.pipeline import Pipeline, make_pipeline

import jaxes

DATA = datasets.load_wine(return_X_y=True)
SCALERS = preprocessing.Normalizer, preprocessing.MinMaxScaler, preprocessing.StandardScaler
KERNELS = "sigmoid", "poly", "rbf", "linear"
X0 = {"scaler": 0, "kernel": 0, "components": 2, "C": 1.0, "gamma": 0.1}
LOWER = {"scaler": 0, "kernel": 0, "components": 1, "C": 1e-2, "gamma": 1e-3}
UPPER = {
    "scaler": len(SCALERS) - 1,
    "kernel": len(KERNELS) - 1,
    "components": 13,
    "C": 1e2,
    "gamma": 1,
}


def build(x: dict[str, float]) -> Pipeline:
    classifier = svm.SVC(C=float(x["C"]), gamma=float(x["gamma"]), kernel=KERNELS[int(x["kernel"])])
    projection = decomposition.PCA(int(x["components"]))
    return make_pipeline(SCALERS[int(x["scaler"])](), projection, classifier)


def error_rate(x: dict[str, float], key: jax.Array) -> float:
    seed = int(jax.random.bits(key))
    train, test, known, wanted = model_selection.train_test_split(*DATA, random_state=seed)
    return 1 - build(x).fit(train, known).score(test, wanted)


def tune(max_evals: int = 1500) -> jaxes.Result:
    return jaxes.minimize(
        error_rate,
        X0,
        sigma0=2.0,
        bounds=(LOWER, UPPER),
        categorical={name: name in ("scaler", "kernel") for name in X0},
        integrality={name: name == "components" for name in X0},
        log_scale={name: name in ("C", "gamma") for name in X0},
        share_keys=True,  # pipelines are compared on the same split
        max_evals=max_evals,
        jit=False,
    )


if __name__ == "__main__":
    best = tune().x
    print(build(best))
    print(jaxes.assess(error_rate, best, x0=X0, num_evals=200, jit=False))
