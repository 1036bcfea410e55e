family: cox
incomplete: indicate
outcome: died
predictors: [age, bmi, chol]
sites: {file: ../patients.csv, split_by: site}
time: days
