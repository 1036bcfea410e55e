# This site's data and policy. The centre can neither read nor change this file.
format: 1

data:
  file: "/proc/self/cwd/d.csv"
  # encoding: cp1252          # These are found from the file, where it leaves no doubt.
  # separator: ";"
  # decimal: ","
  # sheet: Data
  # header_row: 3
  # rename: {Alter: age}      # this site's name: the study's name
  # recode: {sex: {1: M, 2: F}}  # this site's code: the study's code
  # multiply: {glucose: 0.0555}  # from this site's unit to the study's

policy:
  approval: required          # Answer only the studies given to `distsi site approve`. Or `none`.
  # columns: [age, sex, dead] # Only these may be used. Without this line, all may.
  # outcomes: [dead]          # Only these may be the outcome.
  min_rows: 10                # in each part
  min_patients: 3             # behind any level, label or count
  rows_per_term: 3
  max_levels: 40
  max_rounds: 50              # in one run
  min_sites: 3                # in a secure sum, this one included
  trust_secure_sums: false    # If true, the limits on patients do not apply within a secure sum.

# The fingerprints of the only sites that may be in a secure sum with this one. Get each from the
# site itself. Without this list, the centre could invent sites, and so see this one's summaries.
# peers: ["SHA256:...", "SHA256:..."]

# The HTTP proxy through which to reach the centre. Variables such as HTTPS_PROXY are ignored.
# proxy:
#   host: proxy.example.org
#   port: 3128
#   user: distsi                    # These two only if the proxy wants a password.
#   password_file: proxy-password   # a file in this folder that holds only the password
