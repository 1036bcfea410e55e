# This site's data and policy. The centre can neither read nor change this file.
format: 1

data:
  file: "a.csv"
  # encoding: cp1252          # These are found from the file, where it leaves no doubt.
  # separator: ";"
  # decimal: ","
  # sheet: Data
  # header_row: 3
  # rename: {Alter: age}      # this site's name: the study's name

policy:
  # columns: [age, sex, dead] # Only these may be used. Without this line, all may.
  # outcomes: [dead]          # Only these may be the outcome.
  min_rows: 10                # in each part
  min_patients: 3             # behind any level, label or count
  rows_per_term: 3
  max_levels: 40
  max_rounds: 50              # in one run
