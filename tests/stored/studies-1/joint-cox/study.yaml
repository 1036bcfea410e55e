family: cox
outcome: died
predictors: [age, bmi, arm, stage]
selection: joint
sites: {file: ../patients.csv, split_by: site}
time: days
