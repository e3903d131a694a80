import os

K = {}
def P(k, d):
    return K.get(k, float(os.environ.get(k, d)))
