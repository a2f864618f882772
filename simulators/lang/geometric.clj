;; A machine is tried until it starts, and its log has a noisy count of the tries that failed.
;; No bound on the number of draws is known beforehand, so this program has no graph.

(defn failures [chance]
  (let [starts (sample (flip chance))]
    (if starts 0 (+ 1 (failures chance)))))

(let [chance (sample (beta 3.0 3.0))
      failed (failures chance)]
  (observe "logged" (normal failed 1.0) 4.0)
  failed)
