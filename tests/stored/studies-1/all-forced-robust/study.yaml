always_include: [age, arm]
family: binomial
method: robust
outcome: died
predictors: [age, arm]
sites: {file: ../patients.csv, split_by: site}
