family: cox
outcome: died
predictors: [age, bmi, arm, stage]
secure_sums: true
selection: joint
sites: {file: ../patients.csv, split_by: site}
time: days
