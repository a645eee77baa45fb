"""Conrad & Bjørndal's Table 6, recomputed three ways."""

import bioecon

checks = bioecon.verify("harp-seal").table
table_6 = checks[checks["table"].str.startswith("6")]
print(table_6.pivot(index=["item", "published"], columns="table", values="computed").round(1))
