family: gaussian
method: robust
outcome: sbp
predictors: [age, bmi, arm, stage]
sites: {file: ../patients.csv, split_by: site}
