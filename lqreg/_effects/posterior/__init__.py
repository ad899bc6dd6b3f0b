"""The Gaussian posterior of the effects of one factor or several, and leaving a row out."""
