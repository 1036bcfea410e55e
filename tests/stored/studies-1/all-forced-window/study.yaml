always_include: [age, arm]
family: binomial
method: window
outcome: died
predictors: [age, arm]
sites: {file: ../patients.csv, split_by: site}
