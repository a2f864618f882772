;; A Bayesian network. The car does not start, and its lights are dim. Is the tank empty as well?

(let [cold-night (sample (flip 0.3))
      flat-battery (sample (flip (if cold-night 0.2 0.05)))
      empty-tank (sample (flip 0.1))]
  (observe "starts" (dirac (not (or flat-battery empty-tank))) false)
  (observe "dim-lights" (flip (if flat-battery 0.8 0.1)) true)
  empty-tank)
