"""Control variates for fields on a periodic grid."""
