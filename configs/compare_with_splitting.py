"""The paper's comparison on real data, for any finished run.

Usage: python configs/compare_with_splitting.py RESULTS_FOLDER
"""

import sys

from distsi_flower import load_results

results = load_results(sys.argv[1])
tables = {"corrected": results.table, "splitting": results.baselines["splitting"]}
significant = {
    name: (table["p_value"] < 1 - results.study.level).sum() for name, table in tables.items()
}
corrected, splitting = (table["upper"] - table["lower"] for table in tables.values())
print(f"Terms selected: {len(results.table)}")
print(f"Significant: {significant['corrected']} corrected, {significant['splitting']} by splitting")
print(f"Median length, as a share of splitting's: {(corrected / splitting).median():.2f}")
