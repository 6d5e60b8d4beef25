"""
Tuning in a pipeline
====================

Tune a model in a scikit-learn pipeline, then use the pipeline online.

The data are the Nile's annual flow (Cobb, 1978; from statsmodels), filtered on a log scale.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.datasets import nile

import branchfilter as bf

flow = nile.load_pandas().data.set_index("year")
past, to_come = flow.iloc[:95], flow.iloc[95:]

model = bf.catalog.local_level(initial_mean=7.0, initial_std=0.5)
steps = [
    ("log", FunctionTransformer(np.log)),
    ("filter", bf.BranchingFilter(model, random_state=0)),
]
grid = {"filter__model__sigma": [0.025, 0.05, 0.1], "filter__model__noise": [0.09, 0.13, 0.2]}

# Each fold is scored by its log-likelihood, given all the years before it.
search = GridSearchCV(Pipeline(steps), grid, cv=TimeSeriesSplit(4)).fit(past)
print(f"Best: {search.best_params_}, with a mean score of {search.best_score_:.1f}")

# A Pipeline has no partial_fit, so send each row through its front and then to its last step.
pipeline = search.best_estimator_
for year in to_come.index:
    online = pipeline[-1].partial_fit(pipeline[:-1].transform(to_come.loc[[year]]))
    print(f"{online.time_:.0f}: the level is about {np.exp(online.mean_[0]):.0f}")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
noises, sigmas = grid["filter__model__noise"], grid["filter__model__sigma"]
scores = search.cv_results_["mean_test_score"].reshape(len(noises), len(sigmas))
for noise, row in zip(noises, scores, strict=True):
    ax.plot(sigmas, row, "o-", label=f"noise = {noise}")
ax.set(xlabel="sigma", xticks=sigmas, ylabel="mean log-likelihood of a fold")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(noises), frameon=False)
figure.savefig("pipeline_search.png", dpi=100)
print("Saved pipeline_search.png")
