cluster: id
entry: start
family: cox
outcome: died
predictors: [age, bmi, arm, stage]
sites: {file: ../visits.csv, split_by: site}
time: days
