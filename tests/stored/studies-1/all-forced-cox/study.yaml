always_include: [age, arm]
family: cox
outcome: died
predictors: [age, arm]
sites: {file: ../patients.csv, split_by: site}
time: days
