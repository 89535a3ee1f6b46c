"""Find where a pulse is from its latents, with the tolerance chosen by cross-validation."""

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline

from htrise.sklearn import HTRise

x = np.linspace(0, 1, 48)
centres = np.random.default_rng(0).uniform(0.2, 0.8, (300, 2))
images = np.array([np.exp(-30 * ((x[:, None] - down) ** 2 + (x - across) ** 2)) for down, across in centres])
train, test, train_centres, test_centres = train_test_split(images, centres, random_state=0)

search = GridSearchCV(make_pipeline(HTRise(), Ridge(1e-3)), {"htrise__rtol": [0.5, 0.05]}, cv=3, n_jobs=2)
score = search.fit(train, train_centres).score(test, test_centres)
print(f"{search.best_params_}: {search.best_estimator_[0].n_components_} features of {x.size**2}, R^2 {score:.4f}")
assert score > 0.99
