;; The hidden Markov model of ../hmm/hmm.py. It has no data of its own: give it ../hmm/observations.json.

(defn step [_ previous transitions levels]
  (let [state (sample "state" (discrete (get transitions previous)))]
    (observe "y" (normal (get levels state) 1.0))
    state))

(loop 16 (sample "state" (discrete [0.33 0.33 0.34])) step
      [[0.1 0.5 0.4] [0.2 0.2 0.6] [0.15 0.15 0.7]]
      [-1.0 1.0 0.0])
