always_include: [crp]
family: cox
outcome: died
predictors: [age, bmi, crp]
sites: {file: ../patients.csv, split_by: site}
splines: {crp: 4}
time: days
