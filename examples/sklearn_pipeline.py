"""A GP and kernel features in scikit-learn pipelines, on the diabetes data that ships with it."""

from sklearn.datasets import load_diabetes
from sklearn.impute import SimpleImputer
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import torchddgp as dd

X, y = load_diabetes(return_X_y=True, scaled=False)
for name, pipeline in {
    "GP": make_pipeline(SimpleImputer(), dd.GPRegressor()),
    "Features and ridge": make_pipeline(dd.CompressedFeatures(n_components=60), RidgeCV()),
}.items():
    print(f"{name}: R^2 {cross_val_score(pipeline, X, y, cv=3).mean():.3f}")
