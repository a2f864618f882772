;; A neural network with one hidden layer of three units, and a prior on each weight.

(defn layer [weights biases inputs]
  (mat-add (mat-mul weights inputs) (mat-repmat biases 1 (count (first inputs)))))

(let [xs [[-2.0 -1.0 0.0 1.0 2.0]]
      ys [-0.9 -0.8 0.1 0.7 1.0]
      prior (normal 0.0 1.0)
      hidden-weights (foreach 3 [] [(sample prior)])
      hidden-biases (foreach 3 [] [(sample prior)])
      output-weights [(foreach 3 [] (sample prior))]
      output-bias (sample prior)
      hidden (mat-tanh (layer hidden-weights hidden-biases xs))
      fitted (first (layer output-weights [[output-bias]] hidden))]
  (foreach 5 [mean fitted
              y ys]
    (observe "y" (normal mean 0.5) y))
  fitted)
