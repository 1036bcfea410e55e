# Drafted by `distsi init`. Check each line, and then run `distsi check` on this file.
format: 1

outcome: y
family: binomial  # the outcome is 0 or 1

sites:
  a: a.csv

# Every other column is a candidate. Exclude any that was recorded after the outcome.
exclude: []

# Text that stands for a missing value. Add codes by column, as in {chol: [0]}.
missing_values: {}

# Columns whose numbers are codes, and not amounts.
categorical: []

# always_include: [age]       # stay in the model, whatever the Lasso does
# reference: {sex: F}         # by default, the most frequent level
# offset: log_days            # added to the linear predictor

penalty: {multiplier: 1.0}    # lower selects more; choose before you see a result
holdout: 0.25                 # the share of each site's rows that is kept out of selection
level: 0.95
seed: 0
