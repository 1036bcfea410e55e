# Secure sums on rows redrawn from each hospital of ../stroke-by-hospital.yaml that has ten complete
# rows. Each site trusts the sums and keeps every other default, so the run has the real masks,
# counts and merged levels. A row that is drawn twice is one patient, so the smallest sites sit out.
# RDEF7 is left out to save time: with STYPE it separates the outcome, which takes more rounds.
# `exact_levels` and `reference` are restated only so that they do not name it.
design: {kind: own, study: ../stroke-by-hospital.yaml}
study:
  exact_levels: []
  reference: {RCONSC: F, SEX: M, RSLEEP: "N", RATRIAL: "N", RCT: "Y", RVISINF: "N", RHEP24: "N",
              RASP3: "N", RDEF1: "Y", RDEF2: "Y", RDEF3: "Y", RDEF4: "N", RDEF5: "N", RDEF6: "N",
              RDEF8: "N", STYPE: PACS, RXASP: "N", RXHEP: "N"}
  predictors: [RDELAY, RCONSC, SEX, AGE, RSLEEP, RATRIAL, RCT, RVISINF, RHEP24, RASP3, RSBP, RDEF1,
               RDEF2, RDEF3, RDEF4, RDEF5, RDEF6, RDEF8, STYPE, RXASP, RXHEP]
policy: {trust_secure_sums: true}
methods: [robust, sandwich]
runs: 300
seed: 0
