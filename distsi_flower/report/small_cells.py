"""These words tell whoever holds the rows what a study without masks would show, and would cost."""

from distsi_flower.phrases import counted

WHAT_SMALL_CELLS_SHOW = (
    "If the model has such a group, the centre could work out much of its patients' rows from that "
    "site's sums, or the row of the one who had the event."
)


def gain_in_words(patients: int, *, counts_first: bool) -> str:
    study = "" if counts_first else "`secure_sums` in the study and "
    return (
        f"With {study}`trust_secure_sums: true` in the policy, {counted(patients, 'more patient')} "
        "would count, whom the guards now leave out."
    )
