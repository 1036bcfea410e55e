always_include: [packs]
family: binomial
outcome: died
predictors: [age, bmi, packs]
sites: {file: ../patients.csv, split_by: site}
splines: {packs: 3}
