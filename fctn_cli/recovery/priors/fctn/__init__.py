"""The paper's model: a penalty on the singular values of balanced unfoldings, minimised by ADMM."""
