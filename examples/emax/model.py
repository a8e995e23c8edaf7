def response(dose, placebo, emax, ed50):
    return placebo + emax * dose / (ed50 + dose)
