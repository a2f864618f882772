;; Blips on a radar come from an unknown number of aircraft. How many are there?

(let [blips [-4.1 -3.8 0.2 3.9]
      others (sample (poisson 1.5))
      position (repeatedly (+ 1 others) (fn [] (sample (normal 0.0 4.0))))]
  (map (fn [blip]
         (let [source (sample (uniform position))]
           (observe "blip" (normal source 1.0) blip)))
       blips)
  (count position))
