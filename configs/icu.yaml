# The paper's study of diabetes in intensive care. `python configs/prepare_icu.py` writes icu.csv.
outcome: diabetes_mellitus
family: binomial
sites: {file: ../icu.csv, split_by: site}
holdout_sites: [fourth]
method: paper
penalty: {multiplier: 0.5}
level: 0.9
