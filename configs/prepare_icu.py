"""Cut the WiDS Datathon 2021 training table down to the paper's four hospitals.

Usage: python configs/prepare_icu.py TrainingWiDS2021.csv icu.csv
"""

import sys

import pandas as pd

SITES = ["first", "second", "third", "fourth"]
CODES = [
    "Unnamed: 0",
    "encounter_id",
    "hospital_id",
    "icu_id",
    "apache_2_diagnosis",
    "apache_3j_diagnosis",
]

source, target = sys.argv[1:]
table = pd.read_csv(source)
largest = table["hospital_id"].value_counts().index[: len(SITES)]
site = table["hospital_id"].map(dict(zip(largest, SITES, strict=True))).rename("site")
table = table.join(site)[site.notna()].drop(columns=CODES, errors="ignore")
table.loc[:, table.isna().mean() <= 0.5].to_csv(target, index=False)
