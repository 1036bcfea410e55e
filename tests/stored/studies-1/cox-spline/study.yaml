family: cox
outcome: died
predictors: [age, bmi, arm, stage]
sites: {file: ../patients.csv, split_by: site}
splines: {age: 4}
time: days
