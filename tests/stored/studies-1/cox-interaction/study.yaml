always_include: ['arm:age']
family: cox
interactions:
- [arm, age]
outcome: died
predictors: [age, bmi, arm, stage]
sites: {file: ../patients.csv, split_by: site}
time: days
