always_include: [weight]
family: cox
incomplete: indicate
outcome: died
predictors: [age, arm, weight]
selection: joint
sites: {file: ../patients.csv, split_by: site}
time: days
