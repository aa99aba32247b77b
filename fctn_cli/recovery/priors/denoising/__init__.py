"""An estimator for dense noise: a Wiener filter on sliding cosine transforms of the pictures' principal components."""
