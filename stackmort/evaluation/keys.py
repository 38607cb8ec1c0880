from stackmort.evaluation.cache import model_key

fit_key = model_key
