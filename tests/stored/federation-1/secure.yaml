family: binomial
outcome: died
predictors: [age, bmi, arm, stage]
secure_sums: true
selection: joint
sites: [a, b, c, d]
