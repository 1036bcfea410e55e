always_include: [arm]
family: binomial
method: robust
outcome: died
predictors: [age, bmi, arm, stage]
sites: [a, b, c, d]
