always_include: ['arm:grade']
family: gaussian
interactions:
- [arm, grade]
outcome: sbp
predictors: [age, arm, grade]
sites: {file: ../patients.csv, split_by: site}
