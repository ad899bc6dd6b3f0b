"""All that the models with random effects share.

| Stage | Modules |
|---|---|
| The options and the data | ``estimator``, ``terms``, ``preparation``, ``design`` |
| The fit | ``starts``, ``parameter_vector``, ``posterior``, ``identifiability``, ``fitting`` |
| The fitted model | ``fitted``, ``fitted_term``, ``results``, ``prediction`` |
| Its summary | ``inference``, ``sandwich``, ``resample``, ``band``, ``fingerprint`` |
"""
